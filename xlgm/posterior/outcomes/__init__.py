"""What a model's predictors mean."""
