"""The command line, configs, planning and running: all that knows Hydra."""
