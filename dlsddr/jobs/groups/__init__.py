"""The option ``by``: each group of rows is fitted as if it were alone, and all go into one result.

Groups are cut into batches (`plan`). Each batch leaves its models, tables and answers in the
scratch space (`batches`), from where the answers go back into the order of the rows (`job`).
"""
