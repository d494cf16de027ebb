"""The plant and its cost rate, with no modelling framework in sight."""
