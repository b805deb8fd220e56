"""The versioned format of saved models and results."""
