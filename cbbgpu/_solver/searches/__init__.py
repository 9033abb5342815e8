"""The line searches: Wolfe's for the methods that descend, and a non-monotone one for the BB methods."""
