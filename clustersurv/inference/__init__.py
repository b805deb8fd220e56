"""Procedures that fit several models."""
