# Starts git's own HTTP helper. The first line of its output is its process id.

at_hand=''

# Becomes the helper for the URL $1 on the current cache.
exec_on_cache() {
  set_config "http.$cache.followRedirects" false
  # An extraHeader that names no URL goes to every host.
  test "$trust" = login || set_config "http.$cache.extraHeader" ''
  # This asks for errors as HTTP statuses, which can be told from a reply.
  set_config "http.$cache.extraHeader" 'Cacheproxy-Fallback: 1'
  export LANGUAGE=en GIT_TERMINAL_PROMPT=0 GIT_ASKPASS='' CACHEPROXY_KNOWN="$known"
  # Given a name alone, it applies insteadOf, which can add a login out of others' sight.
  test -z "$at_hand" || set_config "url.${1%%://*}://$at_hand@${1#*://}.insteadOf" "$1"
  exec_helper "$1" "$1"
}

# Spares git two runs of a credential helper if the login needs no looking up. Git still sends
# it only once the cache has asked for one.
take_login_at_hand() {
  test "$trust" = login || return 0
  if find_header; then
    found=$header
  else
    test -z "$keep" || return 0
    test -n "$url" || find_remote
    found=${url#*://} found=${found%%/*}
    case $found in *@*) found=${found%@*} ;; *) return 0 ;; esac
  fi
  case $found in *[!A-Za-z0-9._~:-]*) ;; ?*:?*) at_hand=$found ;; esac
  test -z "$at_hand" || only_helper ''
}

# Drops all other credential helpers, which would file a copy under the cache's host.
only_helper() {
  # For the whole host, since git would not match a path that has a + in it.
  scope=${cache#*://} scope=credential.${cache%%://*}://${scope%%/*}.helper
  set_config "$scope" ''
  set_config "$scope" "$1"
}

# Becomes the helper for the URL $1, with the other arguments as its own.
exec_helper() {
  program=git-remote-${1%%:*}
  shift
  # In a subshell, $$ is still the parent's id.
  if test -e /proc/self/stat && IFS=' ' read -r id _ </proc/self/stat; then
    echo "$id"
    exec "$program" "$@" 3>&- 6<&- 7>&-
  fi
  exec sh -c 'echo $$; exec "$@"' sh "$program" "$@" 3>&- 6<&- 7>&-
}

# As `git -c` does. Neither the key nor the value may hold a single quote.
set_config() {
  export GIT_CONFIG_PARAMETERS="${GIT_CONFIG_PARAMETERS:+$GIT_CONFIG_PARAMETERS }'$1=$2'"
}
