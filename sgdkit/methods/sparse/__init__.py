"""Steps on sparse data that touch only the batch's entries.

A penalty, a mean gradient or an average moves every coordinate at every step. These states put
that off until a coordinate is next used, and give the same iterates to rounding.
"""
