# frozen_string_literal: true

require "openssl"
require "tempfile"
require_relative "errors"

module Valkyrie
  module Filestore
    # The body of a request. It is read twice: for its checksum, and then to be sent.
    class Upload
      CHUNK = 1024 * 1024

      class << self
        # Yields an Upload of the whole of an IO, or of the file at a path. An IO is left open.
        def open(source)
          if rewind(source)
            yield(new(source)).tap { source.rewind }
          elsif source.respond_to?(:readpartial) && !closed?(source)
            spool(source) { |copy| yield new(copy) }
          else
            File.open(path_of(source), "rb") { |file| yield new(file) }
          end
        end

        private

        def rewind(source)
          return false if !source.respond_to?(:rewind) || closed?(source)

          source.rewind
          true
        rescue Errno::ESPIPE
          false
        end

        def closed?(source)
          source.respond_to?(:closed?) && source.closed?
        end

        def path_of(source)
          return source.to_path if source.respond_to?(:to_path)
          return source.path if source.respond_to?(:path)

          raise Error, "A #{source.class} cannot be uploaded. Give an IO or a Pathname."
        end

        # A pipe can be read only once.
        def spool(source)
          Tempfile.create("filestore", binmode: true) do |copy|
            IO.copy_stream(source, copy)
            copy.rewind
            yield copy
          end
        end
      end

      def initialize(io)
        @io = io
        @size = 0
        @digest = OpenSSL::Digest.new("SHA256")
        buffer = +""
        while (chunk = io.read(CHUNK, buffer))
          @digest.update(chunk)
          @size += chunk.bytesize
        end
        io.rewind
        @unsent = @size
      end

      # Makes this the body of a Net::HTTP request.
      def attach_to(request)
        request.body_stream = self
        request.content_length = @size
        request["Content-Digest"] = "sha-256=:#{@digest.base64digest}:"
        # This stands for no type: the server then goes by the name, or by the version before.
        request["Content-Type"] = "application/x-www-form-urlencoded"
      end

      # The next bytes to send. The server would wait for ever for a file that has shrunk.
      def read(length = nil, buffer = +"")
        chunk = @io.read(length, buffer)
        @unsent -= chunk ? chunk.bytesize : 0
        ended = chunk.nil? || length.nil?
        if @unsent.negative? || (ended && @unsent.positive?)
          raise Error, "The file changed while it was uploaded. Retry once it is at rest."
        end

        chunk
      end
    end
  end
end
