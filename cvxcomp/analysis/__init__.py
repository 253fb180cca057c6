"""Questions about a result: its derivatives, its error bars, its path, and the penalty forms of its problem."""
