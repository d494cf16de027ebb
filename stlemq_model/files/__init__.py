"""Reading what users store, and writing what they get back."""
