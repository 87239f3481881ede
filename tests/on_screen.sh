#!/bin/bash
# Runs a command on a virtual screen of its own. With `xvfb-run -a`, two tests at once can pick the same display, and
# the server refuses connections while it resets between ParaView's.
set -eu
ready=$(mktemp -d)
mkfifo "$ready/display"
Xvfb -displayfd 3 -noreset -nolisten tcp -screen 0 1280x1024x24 3>"$ready/display" >/dev/null 2>&1 &
trap 'kill $!; rm -r "$ready"' EXIT
read -r number <"$ready/display"
DISPLAY=:$number "$@"
