#!/bin/bash
# Starts `gossipd node` or `gossipd coordinator` for docker-compose.yml, where all the containers
# share two volumes: /secrets, and /data, in which each claims a directory of its own.
set -euo pipefail
umask 077
role=$1
shift

# Of containers that start together, the first makes the secrets and the others wait for it.
make_secrets() {
  flock 8
  for secret in /secrets/cluster.key /secrets/api.token; do
    if [ ! -s "$secret" ]; then
      gossipd keygen >"$secret.new"
      sync "$secret.new"
      mv "$secret.new" "$secret"
    fi
  done
} 8>/secrets/.lock

# The lock passes to gossipd with the descriptor, and ends when that process does.
claim() {
  mkdir -p "/data/$1"
  exec 9>"/data/$1/claim"
  flock --nonblock 9
}

# The last used come first: a restart finds its own data, and a smaller cluster the newest.
used_names() {
  find /data -path "/data/$role-*/gossipd.db*" -printf '%T@ %P\n' 2>/dev/null |
    sort --reverse --numeric-sort | sed -E 's|^[^ ]* ([^/]*)/.*|\1|' | uniq
}

make_secrets
for name in $(used_names) $(seq --format "$role-%g" 9999); do
  if claim "$name"; then
    exec gossipd "$role" --name "$name" --data "/data/$name" "$@"
  fi
done
echo "no free data directory in /data; run fewer containers" >&2
exit 1
