"""What is resampled, and each row's weight in each draw."""
