//! A chain's filters, as an operator is shown them.
