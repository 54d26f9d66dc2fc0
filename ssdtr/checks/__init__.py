"""What a fit checks of its data and of its models, and the warnings that follow."""
