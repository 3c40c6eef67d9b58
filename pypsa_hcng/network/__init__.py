"""How gas data lies in PyPSA's tables and in its linopy model."""
