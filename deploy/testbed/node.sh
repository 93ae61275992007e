#!/bin/sh
# Joins the mesh at whatever address Docker gave this container on the mesh network.
set -eu
[ -z "${CHECK_ONLY:-}" ] || exec edged check "$@"
address=$(python3 -ISc 'import socket, sys; print(socket.gethostbyname(sys.argv[1]))' "$EDGED_NODE-mesh")
exec edged serve --mesh "udp://239.255.77.1:7777?interface=$address" "$@"
