"""The formats in which fields are written for ParaView."""
