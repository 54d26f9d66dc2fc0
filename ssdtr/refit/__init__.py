"""The paper's estimator, which is a second engine by design: impute, refit, project."""
