"""The gas variables, constraints and laws that join PyPSA's linopy model."""
