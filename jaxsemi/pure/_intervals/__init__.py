"""The likelihood of a number that is known only to lie in an interval, with no word of bids."""
