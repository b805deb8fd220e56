"""What can be predicted, and its values and variances."""
