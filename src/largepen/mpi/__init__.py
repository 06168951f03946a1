"""Problems spread over MPI ranks. Nothing here is imported until a problem has a `comm`."""
