# frozen_string_literal: true

require_relative "errors"

module Valkyrie
  module Filestore
    # A file's id, taken apart. It has one of these forms:
    #
    #   filestore://<object>/<role>[/versions/<number>]
    #   fedora://<host>/rest/<path>[/fcr:versions/<label>]
    class Id
      PROTOCOL = "filestore://"
      FEDORA_PROTOCOL = "fedora://"
      OURS = %r{\A(?<file>#{PROTOCOL}(?<object>[^/]+)/(?<role>[\w.-]+))(?:/versions/(?<version>[1-9]\d*))?\z}
      FEDORAS = %r{\A(?<file>#{FEDORA_PROTOCOL}.*?(?<path>/rest/[^?#]+?))(?<snapshot>/fcr:versions/[^/?#]+)?\z}

      class << self
        # The id of the file that has this role in this object.
        def of(object, role)
          new("#{PROTOCOL}#{escape(object)}/#{role}")
        end

        # Percent-encodes all but unreserved characters, so that any text is one step of a path.
        def escape(text)
          text.to_s.b.gsub(/[^\w.~-]/n) { |byte| format("%%%02X", byte.ord) }.force_encoding("UTF-8")
        end
      end

      # Raises NotFound unless the text has one of the two forms.
      def initialize(text)
        @text = text.to_s
        @ours = OURS.match(@text.scrub)
        @fedoras = FEDORAS.match(@text.scrub)
        raise NotFound, "#{@text.inspect} is not the id of a file in a filestore." unless @ours || @fedoras
      end

      def to_s
        @text
      end

      def fedora?
        !@fedoras.nil?
      end

      # Whether it names one version, and not the file.
      def version?
        file_id != @text
      end

      # The id without its version.
      def file_id
        (@ours || @fedoras)[:file]
      end

      # The version's number, if the id has one. Only the server can tell a snapshot's.
      def number
        @ours && @ours[:version]&.to_i
      end

      # The request that gives the file's history.
      def history_target
        return "#{object_path}?history&role=#{role}" if @ours

        "#{path_as_requested(@fedoras[:path] + @fedoras[:snapshot].to_s)}?history"
      end

      # The object's path on the server. Not for a Fedora id.
      def object_path
        "/objects/#{path_as_requested(@ours[:object])}"
      end

      # Not for a Fedora id.
      def role
        @ours[:role]
      end

      private

      def path_as_requested(path)
        path.b.gsub(/[^!-~]|[?#]/n) { |byte| self.class.escape(byte) }
      end
    end
  end
end
