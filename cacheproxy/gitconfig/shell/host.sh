# The remote helper for a whole host. It gets a remote's name and URL, takes fetches from the
# caches, and leaves all else to the transport that git would have used. `login` is login.sh.

eval "$login"

main() {
  name=$1 url=$2
  case $url in http://* | https://*) ;; *) other_transport "$@" ;; esac
  authority=${url#*://} authority=${authority%%/*}
  plain=${url%%://*}://${authority##*@}${url#*://"$authority"}
  find_route "$plain"
  explain
  test -n "$caches" && test -e /dev/fd/0 || exec git "remote-${url%%:*}" "$@"
  origin=$plain
  listen_as_http && try_caches
  go_direct "$url" "$@"
}

become_helper() {
  # Git offers a login that worked to all credential helpers. A single one has its own already.
  case $typed$url in "$plain") helpers=$nl'credential.*'$nl'credential.' ;; *) helpers=$nl'credential.' ;; esac
  # shellcheck disable=SC2254
  case $nl$known in *$helpers*) keep=1 ;; *) keep='' ;; esac
  export CACHEPROXY_ORIGIN_URL="$plain" CACHEPROXY_LOGIN_URL="$url" CACHEPROXY_TYPED="$typed"
  export CACHEPROXY_PARAMETERS="$GIT_CONFIG_PARAMETERS"
  # The user's helpers may talk to the user. A daemon among them must not hold on to a pipe.
  # shellcheck disable=SC2016
  export CACHEPROXY_HAND_OVER="$login keep=$keep"'
    if test -e /dev/fd/4; then exec 2>&4 4>&-; fi
    origin=$CACHEPROXY_ORIGIN_URL url=$CACHEPROXY_LOGIN_URL typed=$CACHEPROXY_TYPED
    export GIT_CONFIG_PARAMETERS="$CACHEPROXY_PARAMETERS"'
  # shellcheck disable=SC2016
  test "$trust" = login && only_helper '!eval "$CACHEPROXY_HAND_OVER"; hand_over' || only_helper ''
  take_login_at_hand
  set_config http.lowSpeedLimit 1
  set_config http.lowSpeedTime 30
  exec_on_cache "$target"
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
