"""Recurrences and death that share a frailty."""
