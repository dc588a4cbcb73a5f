"""How rows were sampled, and every variance, resample, band and test that follows."""
