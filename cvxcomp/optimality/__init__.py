"""What a point is: its KKT residuals, its curvature along the manifold, and the status that follows."""
