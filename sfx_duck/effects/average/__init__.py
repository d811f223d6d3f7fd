"""A population's average effect and its baseline, with errors that a few PSUs cannot fool."""
