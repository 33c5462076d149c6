"""The derivatives of an answer."""
