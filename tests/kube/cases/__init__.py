"""The cases. Each leaves its pods and claims for main.py to remove."""
