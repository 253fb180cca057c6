"""Dense and sparse matrices, Hessians, and the one KKT system."""
