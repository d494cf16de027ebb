"""How the expectations in a cycle become plain algebra, and how that is checked."""
