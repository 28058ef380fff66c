#!/bin/bash
# The image's health check: asks /readyz with bash alone, since the image has no curl.
set -eu
exec 3<>/dev/tcp/127.0.0.1/7951
printf 'GET /readyz HTTP/1.0\r\nHost: 127.0.0.1:7951\r\n\r\n' >&3
read -r _ status _ <&3
[ "$status" = 200 ]
