"""What can be said of an optimum: its error, its derivatives and its uncertainty."""
