
# edged_compiled/sockets.py, without its wrappers. None of the calls waits, so they keep the interpreter's lock.
cimport cpython.buffer as _c_buffer, cpython.exc as _c_exc, cpython.object as _c_object, libc.errno as _c_errno

cdef extern from "<sys/socket.h>":
    struct _c_iovec "iovec":
        void* iov_base
        size_t iov_len
    struct _c_msghdr "msghdr":
        _c_iovec* msg_iov
        size_t msg_iovlen
    Py_ssize_t _c_recv "recv"(int, void*, size_t, int)
    Py_ssize_t _c_sendmsg "sendmsg"(int, _c_msghdr*, int)
    enum:
        _c_NO_SIGNAL "MSG_NOSIGNAL"
        _c_MORE "MSG_MORE"

cdef extern from "<sys/epoll.h>":
    union _c_epoll_data "epoll_data":
        int fd
    struct _c_epoll_event "epoll_event":
        unsigned int events
        _c_epoll_data data
    int _c_epoll_wait "epoll_wait"(int, _c_epoll_event*, int, int)

cdef char _c_received[256 * 1024]

cdef bint _c_must_wait() except -1:
    if _c_errno.errno != _c_errno.EAGAIN and _c_errno.errno != _c_errno.EINTR:
        _c_exc.PyErr_SetFromErrno(OSError)
    return True

cdef bytes _c_receive(int descriptor, size_t most):
    cdef Py_ssize_t size = _c_recv(descriptor, _c_received, min(most, sizeof(_c_received)), 0)
    return None if size < 0 and _c_must_wait() else _c_received[:size]

cdef Py_ssize_t _c_transmit(int descriptor, list pieces, bint more) except -1:
    cdef _c_iovec vector[64]
    cdef _c_msghdr message
    cdef Py_buffer view
    cdef Py_ssize_t place, sent
    _c_string.memset(&message, 0, sizeof(message))
    message.msg_iov, message.msg_iovlen = vector, min(len(pieces), 64)
    for place in range(<Py_ssize_t>message.msg_iovlen):
        piece = pieces[place]
        if type(piece) is bytes:
            vector[place].iov_base, vector[place].iov_len = <char*><bytes>piece, len(<bytes>piece)
        else:
            # The list keeps it alive, and no Python runs before the call.
            _c_buffer.PyObject_GetBuffer(piece, &view, _c_buffer.PyBUF_SIMPLE)
            vector[place].iov_base, vector[place].iov_len = view.buf, view.len
            _c_buffer.PyBuffer_Release(&view)
    sent = _c_sendmsg(descriptor, &message, _c_NO_SIGNAL | (_c_MORE if more else 0))
    return 0 if sent < 0 and _c_must_wait() else sent

cdef list _c_ready_now(object epoll):
    cdef _c_epoll_event events[1024]
    cdef int place, count = _c_epoll_wait(_c_object.PyObject_AsFileDescriptor(epoll), events, 1024, 0)
    if count < 0 and _c_must_wait():
        return []
    return [<long>events[place].data.fd << 8 | events[place].events & 255 for place in range(count)]
