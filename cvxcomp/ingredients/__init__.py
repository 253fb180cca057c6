"""What methods are made of: step rules, trials, the merit function, curvature and corrections."""
