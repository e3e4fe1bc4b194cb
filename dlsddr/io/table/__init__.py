"""What all readers share.

In: named columns, or gridded arrays. Out: the chosen features and weights, in even blocks of rows.
"""
