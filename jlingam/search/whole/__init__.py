"""The search over whole models (I - B) x = e + L h, which may have hidden causes and loops.

A model is the one matrix ``effects`` = [B, L], of shape (m, m + k), for standardised variables and
hidden causes of variance 1. Its nonzero entries are its edges and loadings.
"""
