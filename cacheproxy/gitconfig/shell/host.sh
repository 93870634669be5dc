# The remote helper for a whole host. It gets a remote's name and URL, takes fetches from the
# caches, and leaves all else to the transport that git would have used. `login` is login.sh.

main() {
  name=$1 url=$2
  case $url in http://* | https://*) ;; *) other_transport "$@" ;; esac
  authority=${url#*://} authority=${authority%%/*}
  plain=${url%%://*}://${authority##*@}${url#*://"$authority"}
  find_route "$plain"
  explain
  test -n "$caches" && test -e /dev/fd/0 || exec git "remote-${url%%:*}" "$@"
  typed=''
  listen_as_http && try_caches
  go_direct "remote-${url%%:*}" "$@"
}

become_helper() {
  export CACHEPROXY_ORIGIN_URL="$plain" CACHEPROXY_LOGIN_URL="$url" CACHEPROXY_TYPED="$typed"
  # The user's helpers may talk to the user. A daemon among them must not hold on to a pipe.
  # shellcheck disable=SC2016
  handing='!if (true >&4) 2>/dev/null; then exec 2>&4 4>&-; fi; '$login'
    origin=$CACHEPROXY_ORIGIN_URL url=$CACHEPROXY_LOGIN_URL typed=$CACHEPROXY_TYPED keep=1
    unset CACHEPROXY_LOGIN_URL CACHEPROXY_TYPED
    export GIT_CONFIG_PARAMETERS="$CACHEPROXY_PARAMETERS"
    hand_over'
  export CACHEPROXY_PARAMETERS="$GIT_CONFIG_PARAMETERS"
  test "$trust" = login || handing=''
  # For the whole host, since git would not match a path that has a + in it.
  scope=${cache#*://} scope=credential.${cache%%://*}://${scope%%/*}.helper
  # The empty value drops all other helpers, which would file a copy under the cache's host.
  exec_on_cache "$target" -c "$scope=" -c "$scope=$handing" \
    -c http.lowSpeedLimit=1 -c http.lowSpeedTime=30
}

# A refused login is left to the origin, whose own refusal lets git erase it.
on_login() {
  test "$1" = missing && test -z "$typed" || return
  # Git prompts only if the origin asks, and it does not when .netrc or a header lets git in.
  if said=$(printf 'list\n\n' | LANGUAGE=en GIT_TERMINAL_PROMPT=0 GIT_ASKPASS='' \
    GCM_INTERACTIVE=never git "remote-${url%%:*}" "$name" "$url" 2>&1 >/dev/null 3>&- 4>&- 6<&-); then
    give_up "$target" "this kind of login cannot be handed to $cache"
    return 1
  fi
  case $said in *'could not read '*) ;; *) return 1 ;; esac
  typed=$(printf 'url=%s\n' "$url" | git credential fill 3>&- 4>&- 6<&-) || exit 128
}
