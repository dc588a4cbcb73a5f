"""Binary panels in which a person's effect may depend on the regressors."""
