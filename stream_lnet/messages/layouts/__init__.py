"""The layouts in which tools write their records: lines of text, envelopes and traces."""
