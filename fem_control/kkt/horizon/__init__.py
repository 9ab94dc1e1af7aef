"""The optimality system of a whole horizon, assembled in time from that of one step."""
