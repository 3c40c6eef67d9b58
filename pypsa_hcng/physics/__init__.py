"""Gas properties and flow laws on plain arrays. Nothing here imports PyPSA."""
