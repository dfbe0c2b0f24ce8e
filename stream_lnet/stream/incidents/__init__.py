"""From changes to incidents, their life cycle, and their explanation."""
