"""The side that runs sagas."""
