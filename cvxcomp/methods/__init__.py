"""One file for each algorithm. A method is a generator of trials, and the driver does the rest."""
