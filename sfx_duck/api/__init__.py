"""The public functions and `Fit`, and the steps behind them."""
