#!/usr/bin/env python3
"""Asks the daemon in this container for /healthz. It runs often, and urllib would treble its cost."""

import os
import socket
import sys

if os.getuid() == 0:
    os.setuid(65532)
with socket.create_connection(("127.0.0.1", 9100), timeout=4) as connection:
    connection.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
    status = connection.makefile().readline().strip()
print(status)
sys.exit(0 if " 200 " in status else 1)
