# A credential helper for a cache's URL, which hands over the login for the repository `_origin`.
# Secrets pass only through pipes, the environment and the shell's own commands.
#
# The caller may set `_url`, which is `_origin` with the login that it was given with, and `_typed`,
# the answer to a prompt. With `_ask`, git may prompt. With `_keep`, a login that worked is offered
# to the origin's credential helpers, as git would offer it.
_origin='' _url='' _typed='' _ask='' _keep=''
set -f
IFS='
'

hand_over() {
  # Never `erase`: a cache's refusal must not cost the origin's login.
  case $1$_keep in get* | store1) ;; *) return 0 ;; esac
  # A remote helper has read the config already.
  _known=${CACHEPROXY_KNOWN-$(git config --get-regexp "$_login_keys")}
  if find_header; then
    test "$1" = get || return 0
    test -z "${CACHEPROXY_KNOWN+set}" || echo @asked >&2
    _header=$(printf %s "${_header##* }" | base64 -d)
    printf 'username=%s\npassword=%s\n' "${_header%%:*}" "${_header#*:}"
    return
  fi
  # The user's helpers may talk to the user. A daemon among them must not hold on to a pipe.
  if test -n "${CACHEPROXY_KNOWN+set}" && test -e /dev/fd/4; then exec 2>&4 4>&-; fi
  test -n "$_url" || find_remote
  if test "$1" = store; then
    { printf 'url=%s\n' "$_url"; pass_login | grep -vx password=; } | git credential approve
  elif test -n "$_typed"; then
    printf '%s\n' "$_typed" | pass_login
  else
    fill
  fi
}

# Sets `_header` to the origin's last extraHeader. Fails unless that is a Basic login.
find_header() {
  _header='' _count=''
  for _line in $_known; do
    case ${_line%% *} in http.*extraheader) _header=$_line _count=${_count}1 ;; esac
  done
  _scope=${_header%%extraheader*} _scope=${_scope#http.} _scope=${_scope%.}
  # Git is asked only if the choice is not plain.
  case $_count:$_origin/ in
  :*) ;;
  1:"${_scope%/}"/* | 1:${_scope:+none}*) _header=${_header#* } ;;
  *) _header=$(git config --get-urlmatch http.extraHeader "$_origin") ;;
  esac
  case $_header in [Aa][Uu][Tt][Hh]*[Nn]:*[Bb][Aa][Ss][Ii][Cc]' '*) ;; *) return 1 ;; esac
}

# Finds a login in a remote's URL, or put there by insteadOf, if that is still this repository.
find_remote() {
  _remote=$_origin _url=$_origin
  for _line in "remote.$_origin.url $_origin" $_known; do
    case $_line in remote.*.url' '*) _found=${_line##*.url } _each=${_line%.url *} ;; *) continue ;; esac
    _each=${_each#remote.}
    case $IFS$_known in *"$IFS"url.*@*.insteadof' '*) _found=$(git ls-remote --get-url -- "$_each") ;; esac
    _plain=${_found%%://*}://${_found#*@} _plain=${_plain%/}
    case $_found in *://*@*) test "${_plain%.git}" != "${_origin%.git}" || _remote=$_each _url=$_found ;; esac
  done
}

fill() {
  test -n "$_ask" || export GIT_TERMINAL_PROMPT=0 GIT_ASKPASS='' GCM_INTERACTIVE=never
  printf 'url=%s\n' "$_url" | git credential fill 2>&1 | pass_login && return
  _found=${_url#*://} _found=${_found%%/*}
  # A user's name alone may be a token, which curl tries with an empty password.
  case $_ask:$_found in
  1:*) ;;
  *@*) printf 'username=%s\npassword=\n' "${_found%@*}" ;;
  *) echo quit=1 ;;
  esac
}

# Without the host, under which a later helper would store or erase. Fails if there is no login.
pass_login() {
  _seen=''
  while read -r _line; do
    case ${_line%%=*} in
    # What helpers say is for the user. That none had a login is not.
    protocol | host | path | 'fatal: '*) ;;
    '' | "$_line" | *[!a-z_\[\]]*) printf '%s\n' "$_line" >&2 ;;
    *) printf '%s\n' "$_line" && _seen=1 ;;
    esac
  done
  test -n "$_seen"
}
