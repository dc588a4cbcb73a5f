"""Models with a second index: a control function, selection, or two indices of their own."""
