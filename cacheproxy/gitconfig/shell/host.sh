# The remote helper for a whole host. It gets a remote's name and URL, takes fetches from the
# caches, and leaves all else to the transport that git would have used. `_login` is login.sh.

eval "$_login"

main() {
  _name=$1 _url=$2
  case $_url in http://* | https://*) ;; *) other_transport "$@" ;; esac
  _authority=${_url#*://} _authority=${_authority%%/*}
  _plain=${_url%%://*}://${_authority##*@}${_url#*://"$_authority"}
  find_route "$_plain"
  # Git would take such a URL apart in another way, and find another host's login for it.
  case $_url in *[[:space:]?\#\\]*) _caches='' ;; esac
  explain
  test -n "$_caches" || exec git "remote-${_url%%:*}" "$@"
  _origin=$_plain
  listen_as_http && try_caches
  if test -n "$_typed"; then
    export CACHEPROXY_TYPED="$_typed"
    # shellcheck disable=SC2016
    set_config "credential.${_url%%://*}://${_authority##*@}.helper" \
      '!f() { test "$1" != get || printf "%s\n" "$CACHEPROXY_TYPED"; }; f'
  fi
  go_direct "$_url" "$@"
}

become_helper() {
  # Git offers a login that worked to all credential helpers. A single one has its own already.
  case $_typed$_url in "$_plain") _helpers=$_nl'credential.*'$_nl'credential.' ;; *) _helpers=$_nl'credential.' ;; esac
  # shellcheck disable=SC2254
  case $_nl$_known in *$_helpers*) _keep=1 ;; *) _keep='' ;; esac
  export CACHEPROXY_ORIGIN_URL="$_plain" CACHEPROXY_LOGIN_URL="$_url" CACHEPROXY_TYPED="$_typed"
  export CACHEPROXY_PARAMETERS="$GIT_CONFIG_PARAMETERS"
  # shellcheck disable=SC2016
  export CACHEPROXY_HAND_OVER="$_login _keep=$_keep"'
    _origin=$CACHEPROXY_ORIGIN_URL _url=$CACHEPROXY_LOGIN_URL _typed=$CACHEPROXY_TYPED
    export GIT_CONFIG_PARAMETERS="$CACHEPROXY_PARAMETERS"'
  # shellcheck disable=SC2016
  test "$_trust" = login && only_helper '!eval "$CACHEPROXY_HAND_OVER"; hand_over' || only_helper ''
  take_login_at_hand
  set_config http.lowSpeedLimit 1
  set_config http.lowSpeedTime 30
  exec_on_cache "$_target"
}

# A refused login is left to the origin, whose own refusal lets git erase it.
on_login() {
  test -z "$_typed" || return
  # A user's name alone has been tried with an empty password.
  case $1:$_authority in missing:*) ;; *:*:*@*) return 1 ;; *@*) ;; *) return 1 ;; esac
  # Git prompts only if the origin asks, and it does not when .netrc or a header lets git in.
  if _said=$(printf 'list\n\n' | LANGUAGE=en GIT_TERMINAL_PROMPT=0 GIT_ASKPASS='' \
    GCM_INTERACTIVE=never git "remote-${_url%%:*}" "$_name" "$_url" 2>&1 >/dev/null 3>&- 4>&- 6<&-); then
    give_up "$_target" "this kind of login cannot be handed to $_cache"
    return 1
  fi
  case $_said in *'could not read '*) ;; *) return 1 ;; esac
  _typed=$(printf 'url=%s\n' "$_url" | git credential fill 3>&- 4>&- 6<&-) || exit 128
}
