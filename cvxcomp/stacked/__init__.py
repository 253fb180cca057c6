"""Many samples of one small model, which take their steps together."""
