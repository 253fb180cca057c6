"""AMPL's .nl format, as D. M. Gay describes it in "Writing .nl Files"."""
