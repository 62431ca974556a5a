"""Whole numbers of individuals: their reactions and their moves. Also events, for any model."""
