#!/bin/bash
# The image's health check: asks /readyz, on the port in GOSSIPD_API or else 7951.
# The image has no curl, and bash starts much sooner than Python, which only TLS needs.
set -eu
port=7951
if [[ ${GOSSIPD_API:-} =~ :([0-9]+)/?$ ]]; then port=${BASH_REMATCH[1]}; fi

exec 3<>"/dev/tcp/127.0.0.1/$port"
printf 'GET /readyz HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n' >&3
read -r _ status _ <&3
if [ "$status" = 400 ]; then
  # The API serves TLS. Its certificate need not name loopback, and no secret is sent.
  status=$(python3 -I -S -c '
import http.client, ssl, sys
context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
api = http.client.HTTPSConnection("127.0.0.1", int(sys.argv[1]), context=context)
api.request("GET", "/readyz")
print(api.getresponse().status)' "$port")
fi
[ "$status" = 200 ]
