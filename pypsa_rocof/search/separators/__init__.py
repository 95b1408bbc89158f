"""What checks a candidate dispatch against each limit, and cuts it off."""
