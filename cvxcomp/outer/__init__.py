"""The outer functions h, one file each. `base.Outer` says what each must answer."""
