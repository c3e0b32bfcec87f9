"""Minimising subject to constraints on data: on all the rows, or by minibatches."""
