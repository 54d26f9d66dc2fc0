"""How any result is shown: tables, prose, axes and Wald inference."""
