"""Likelihoods and curves of times with a parametric distribution."""
